"""What every search shares: its incumbent, its queue of nodes, and the way it stops."""
