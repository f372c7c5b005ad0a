"""Models whose parameters are whole matrices, estimated by EM and quasi-Newton steps."""
