"""From many files to one lazy Dataset of counts."""
