"""An electrolyser with a warm-up, as a kind of asset for ehms."""
