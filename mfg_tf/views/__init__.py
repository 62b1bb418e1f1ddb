"""All that a person looks at: progress, TensorBoard, figures, the report and closing lines."""
