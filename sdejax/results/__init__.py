"""What a fit returns: draws, diagnostics, predictions, plots and their storage."""
