"""What the sources and the sinks of Pub/Sub and Kafka share."""
