"""Files and frames in, checked and immutable tables out."""
