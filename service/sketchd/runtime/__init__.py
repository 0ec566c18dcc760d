"""What each of the server's processes needs: its logs, its metrics, its share of the machine, and its children."""
