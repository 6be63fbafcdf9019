"""The command line. A command imports the library only once it runs."""
