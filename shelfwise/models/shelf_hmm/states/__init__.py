"""What a posterior says about the shelves: filters, smoothers, alerts and long-run shares."""
