"""What a referee asks about the instruments of a fit."""
