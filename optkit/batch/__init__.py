"""Many small problems in one call. They lie along the last axis of every array."""
