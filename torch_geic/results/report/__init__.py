"""Tables, figures and the HTML page. They show what `analysis` has computed."""
