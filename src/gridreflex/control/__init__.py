"""Control methods, and the rules by which their commands are accepted."""
