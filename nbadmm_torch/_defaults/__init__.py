"""The τ, α and penalties that a layer runs with when it is given none and has learned nothing."""
