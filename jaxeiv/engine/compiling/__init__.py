"""How programs are compiled, batched and kept."""
