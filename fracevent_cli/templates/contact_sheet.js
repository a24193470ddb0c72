// The table of every output. Only one page of rows is in the document, so any number opens quickly.
const ROWS_A_PAGE = 100;
const byId = (id) => document.getElementById(id);
const everyRow = JSON.parse(byId("rows").textContent);
let rows = everyRow, first = 0, sortedBy = null, direction = 1;

function show() {
  const body = document.createElement("tbody");
  for (const row of rows.slice(first, first + ROWS_A_PAGE)) {
    const line = body.insertRow();
    for (const value of row) {
      const cell = line.insertCell();
      cell.className = typeof value === "number" ? "number" : "";
      cell.textContent = typeof value === "number"
        ? value.toLocaleString("en", { maximumSignificantDigits: 15 }) : value;
    }
  }
  byId("table").tBodies[0].replaceWith(body);
  const last = Math.min(first + ROWS_A_PAGE, rows.length), count = (n) => n.toLocaleString("en");
  byId("place").textContent =
    last ? `${count(first + 1)} to ${count(last)} of ${count(rows.length)}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === rows.length;
}

function select() {
  const wanted = byId("search").value.trim().toLowerCase();
  const matches = (value) => typeof value === "string" && value.toLowerCase().includes(wanted);
  rows = everyRow.filter((row) => row.some(matches));
  if (sortedBy !== null) {
    const key = (row) => row[sortedBy] ?? -1;  // a failure has no figures
    rows.sort((a, b) => direction * ((key(a) > key(b)) - (key(a) < key(b))));
  }
  first = 0;
  show();
}

const headings = [...byId("table").tHead.rows[0].cells];
headings.forEach((heading, column) => heading.addEventListener("click", () => {
  direction = sortedBy === column ? -direction : 1;
  sortedBy = column;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  select();
}));
byId("search").addEventListener("input", select);
byId("previous").addEventListener("click", () => { first -= ROWS_A_PAGE; show(); });
byId("next").addEventListener("click", () => { first += ROWS_A_PAGE; show(); });
show();
