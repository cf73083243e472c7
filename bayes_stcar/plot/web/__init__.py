"""The self-contained page. `page.html`, `page.css` and the scripts are its fixed parts."""
