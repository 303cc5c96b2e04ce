"""The site's meter, where all power adds up."""
