"""The reference governor: settings, searches, recovery and guarantees. Nothing here knows Gymnasium."""
