"""One module for each kind of file that a scan comes in."""
