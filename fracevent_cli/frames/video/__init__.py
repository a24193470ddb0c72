"""Video as a source, through ffmpeg."""
