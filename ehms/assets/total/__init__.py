"""The sum of several stores, which targets and orders can be on."""
