"""Pure statistics: arrays in, arrays out, randomness passed in."""
