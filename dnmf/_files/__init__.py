"""The files that users have and ask for: finding, opening, decoding and writing them."""
