"""Optional gradient steps after the layers are solved."""
