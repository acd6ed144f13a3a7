"""Text, HTML, pictures and progress bars."""
