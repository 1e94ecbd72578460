"""One compiled episode loop, for every plant and any number of copies."""
