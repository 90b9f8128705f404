"""From forecast paths and stock to tonight's orders."""
