from tdnet.commands.main import main

main()
