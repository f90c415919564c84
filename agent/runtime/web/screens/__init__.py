"""Each screen of the status page as data, with every sentence and number written out. The script only draws them."""
