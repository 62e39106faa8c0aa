"""The live web page and the run report. Internal: the commands are the interface."""
