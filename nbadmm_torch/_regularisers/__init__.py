"""What a layer assumes of the scene. `base.Regulariser` is the interface that all of these share."""
