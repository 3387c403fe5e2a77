"""What is needed only to open and run models that earlier releases wrote."""
