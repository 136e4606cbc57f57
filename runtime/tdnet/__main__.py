from tdnet.cli.main import main

main()
