"""IEEE C37.118.2 over sockets. Nothing here blocks, so a node runs it on its own thread."""
