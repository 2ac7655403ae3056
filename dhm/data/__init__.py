"""From frames to periods, group codes and arrays. Every check on the user's data lives here."""
