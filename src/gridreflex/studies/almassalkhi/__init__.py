"""The case study of Almassalkhi and Hiskens, section V, on `rts96-cascade`."""
