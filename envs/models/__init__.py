"""Tables, the builders and file formats that make them, and Model."""
