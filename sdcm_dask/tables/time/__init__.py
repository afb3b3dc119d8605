"""The tables as they stood at one moment: no later account, link or label exists in them."""
