"""A flow whose prior differs from place to place: small overlapping patches, each with its own lengths and axes."""
