"""From a graph's shards to each node's component, community and place in a block."""
