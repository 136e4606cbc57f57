"""This plumbing knows nothing of pictures: files, threads, timing and the terminal."""
