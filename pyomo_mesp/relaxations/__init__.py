"""One file for each bound: value, derivatives and cut. Arrays in, arrays out."""
