// Replaces the frames with a line for each: its title, and what is wrong with its layout.
function faults(page) {
  const found = new Set(), boxes = [];
  if (page.documentElement.scrollWidth > page.documentElement.clientWidth) found.add("too wide");
  if (page.querySelector("script, img")) found.add("markup");
  const texts = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT), range = page.createRange();
  while (texts.nextNode()) {
    if (!texts.currentNode.data.trim()) continue;
    range.selectNodeContents(texts.currentNode);
    for (const box of range.getClientRects()) boxes.push({ box, text: texts.currentNode });
  }
  if (boxes.length < 200) found.add("empty");
  boxes.sort((a, b) => a.box.top - b.box.top);
  const slack = 2; // pixels, for rounding
  boxes.forEach((a, i) => {
    for (let j = i + 1; j < boxes.length && boxes[j].box.top < a.box.bottom - slack; j++) {
      const b = boxes[j];
      if (a.text !== b.text && Math.min(a.box.right, b.box.right) - Math.max(a.box.left, b.box.left) > slack) found.add("overprinted");
    }
  });
  return [...found].join(", ") || "fine";
}

onload = () => {
  document.body.textContent = [...document.querySelectorAll("iframe")].map(f => `[${f.title}: ${faults(f.contentDocument)}]`).join("\n");
};
