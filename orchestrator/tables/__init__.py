"""The one reader of users' tables: targets, designs, points, imports and a command's output."""
