"""Questions about a decision, each answered under the problem's own measure and sense."""
