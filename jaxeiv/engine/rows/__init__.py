"""The one loop over rows: blocks, devices, and the forms of a sum."""
