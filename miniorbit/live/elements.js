// Builds the live view's elements, and talks to its server. Names only ever become text nodes.
const $ = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const linkButton = (text, onclick) => element("button", { className: "link", onclick }, text);

// A button that sends one of the actions of actions.py.
const actionButton = (text, action, properties = {}) =>
  element("button", { className: "acts", onclick: () => act(action), ...properties }, text);

function table(headings, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, line("th", headings), ...rows.map((row) => line("td", row)));
}

// Gives an element new children. Those that have not changed stay, so that a click is not lost.
function update(target, ...children) {
  children = children.map((child) => (child instanceof Node ? child : new Text(child)));
  children.forEach((child, n) => {
    const old = target.childNodes[n];
    if (!old) target.append(child);
    else if (child.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(child.cloneNode())) {
      old.onclick = child.onclick;
      update(old, ...child.childNodes);
    } else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (target.childNodes.length > children.length) target.lastChild.remove();
}

async function ask(path, options) {
  const response = await fetch(path, options);
  if (response.ok) return response.json();
  throw new Error(response.status === 400 ? (await response.json()).error : await response.text());
}

// Sends an action. Returns whether it was done, and shows the reason if it was not.
async function act(action) {
  try {
    await ask("action", { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(action) });
    $("refusal").hidden = true;
  } catch (error) {
    Object.assign($("refusal"), { hidden: false, textContent: `Not done: ${error.message}.` });
  }
  return $("refusal").hidden;
}
