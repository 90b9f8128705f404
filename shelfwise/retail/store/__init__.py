"""Where the fits of many products are kept, in a folder or in memory."""
