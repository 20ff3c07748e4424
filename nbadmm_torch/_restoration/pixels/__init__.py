"""Deciding which pixels are measurements of light. `screening` joins the other modules."""
