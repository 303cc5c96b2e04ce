"""Mixed-integer problems as matrices, and how they are solved. Nothing here knows of a plant."""
