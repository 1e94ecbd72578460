// The chosen view lives in the address, after the #, so that it can be shared and gone back to.
const chosen = (name) => new URLSearchParams(location.hash.slice(1)).get(name);

// The present address with some choices changed. A null removes one.
function addressWith(changes) {
  const choices = new URLSearchParams(location.hash.slice(1));
  for (const [name, value] of Object.entries(changes)) value === null ? choices.delete(name) : choices.set(name, value);
  return `#${choices}`;
}

// Sorting and the like redraw the page, but are no step for the Back button.
function choose(changes) {
  history.replaceState(history.state, "", addressWith(changes));
  show();
}

// Each step of the history keeps how far its page was scrolled.
history.scrollRestoration = "manual";
for (const kind of ["click", "change", "pagehide"]) addEventListener(kind, () => history.replaceState({ top: scrollY }, ""), true);
