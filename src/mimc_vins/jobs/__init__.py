"""What each command does, from files to files. Nothing here prints."""
