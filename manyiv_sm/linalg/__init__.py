"""From blocks of data to the projection, G, H and leverages. Private; numpy and scipy only."""
