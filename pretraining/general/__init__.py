"""The loss and the recipe of the general model."""
