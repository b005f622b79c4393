"""Linear operators. ASTRA ids are owned here."""
