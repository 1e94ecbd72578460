"""OPC UA: `tags.py` reads the tags, `link.py` controls a plant, and `server.py` plays one."""
