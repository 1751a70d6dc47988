"""Files in and out. A reader refuses a damaged file whole; a writer's file appears whole or not at all."""
