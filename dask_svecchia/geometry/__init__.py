"""KD-trees, partitions, maximin ordering and nearest neighbours."""
