"""Critical peaks: spans with an extra price, known long before or announced at short notice."""
